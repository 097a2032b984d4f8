"""Find the encoding of a text file."""

import codecs
import re

from vbmix.io.formats.open import OpenFile

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALPHABETS = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"]
# Each of these code pages keeps its punctuation and its everyday characters in a few rows. Korean
# comes before Chinese because its rows lie within the Chinese ones.
_EVERYDAY = {
    "cp949": rb"[\xa1-\xa3\xa7\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x87-\x98].",
    "cp950": rb"[\xa1-\xc6].",
}
_BLOCK_BYTES = 2**20


def detect_encoding(source: OpenFile, notes: list[str]) -> str:
    """What the file marks, else UTF-8 if all of it is, else the likeliest Windows code page."""
    with source.path.open("rb") as file:
        block = file.read(_BLOCK_BYTES)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        even, odd = block[0::2].count(0), block[1::2].count(0)
        if max(even, odd) > len(block) / 4 > 10 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        if even or odd:
            raise ValueError(
                f"{source.name} is not a text table: it holds NUL bytes. Use CSV, TSV, Parquet, "
                "a workbook or .npy. Unpack an archive; for text, name its encoding, as in "
                "--encoding utf-8."
            )
        while block := block + file.readline():
            try:
                block.decode("utf-8")
            except UnicodeDecodeError as error:
                encoding = _code_page(source, block, error.start)
                notes.append(
                    f"The file is not UTF-8; read as {encoding}. --encoding overrides this."
                )
                return encoding
            block = file.read(_BLOCK_BYTES)
    return "utf-8"


def _code_page(source: OpenFile, block: bytes, fault: int) -> str:
    from charset_normalizer import from_bytes

    unusual = b"\n".join([line for line in block.splitlines() if not line.isascii()][:1000])
    shares = {page: _everyday_share(unusual, page) for page in _EVERYDAY}
    if max(shares.values()) >= 0.8:
        return max(shares, key=shares.__getitem__)
    text = block.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f\ufffd]", text)) > text.count("\ufffd"):
        raise ValueError(
            f"{source.name} is UTF-8 but for a stray byte, near "
            f"{block[max(0, fault - 20) : fault + 20]!r}. Mend it, or name another encoding, as "
            "in --encoding latin-1."
        )
    if b"\n" not in block and re.search(rb"[\x80-\x9f]", block):
        return "mac-roman"  # Excel's "CSV (Macintosh)", whose lines end with a bare return
    # A few accents among ASCII give a detector too little to go on, and are nearly always cp1252.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", unusual)]
    if sum(runs) < 2 * len(runs) and "\ufffd" not in unusual.decode("cp1252", "replace"):
        return "cp1252"
    guess = from_bytes(unusual, cp_isolation=_ALPHABETS).best()
    guess = guess or from_bytes(unusual, cp_isolation=list(_EVERYDAY)).best()
    return guess.encoding if guess else "latin-1"


def _everyday_share(content: bytes, page: str) -> float:
    """The share of everyday characters among those beyond ASCII, if `page` makes words of them."""
    try:
        words = re.findall("[^\0-\x7f]+", content.decode(page))
    except UnicodeDecodeError:
        return 0
    if max(map(len, words), default=0) < 2:
        return 0  # an accent and the letter after it can pass for one character
    codes = [character.encode(page, "replace") for character in "".join(words)]
    return sum(bool(re.fullmatch(_EVERYDAY[page], code)) for code in codes) / len(codes)
