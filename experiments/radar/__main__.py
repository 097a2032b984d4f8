from experiments.radar.study import main

main()
