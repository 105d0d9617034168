"""``python -m torchbilevel``, which is also what torchrun starts."""

from torchbilevel.cli import main

if __name__ == "__main__":
    main(prog_name="torchbilevel")
