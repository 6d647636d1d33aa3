from lightning_njode.cli import main

main()
