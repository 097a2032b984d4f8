from experiments.classification.planted import main

main()
