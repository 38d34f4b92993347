"""Run the command line as `python -m xautocorr`."""

from xautocorr.cli.main import main

if __name__ == "__main__":
    main()
