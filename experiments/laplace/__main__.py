from experiments.laplace.digits import main

main()
