"""`python -m phono3py_pcp` is the command `phono3py-pcp`."""

from phono3py_pcp.cli.main import main

main()
