from spectra_torch.cli.main import main

main()
