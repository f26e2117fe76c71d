from qrjax.cli import main

main()
