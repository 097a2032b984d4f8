from experiments.gtm.robustness import main

main()
