"""``python -m torchft``, which is also how ``torchrun -m torchft`` starts it."""

from torchft.cli import main

if __name__ == "__main__":
    main()
