"""``python -m cvarlp``."""

from cvarlp.cli._main import program

if __name__ == "__main__":
    raise SystemExit(program())
