from csi_imaging.cli import main

main()
