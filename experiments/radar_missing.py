"""The command for experiments/radar/missing.py."""

from experiments.radar.missing import main

if __name__ == "__main__":
    main()
