"""``python -m docs.pictures`` runs the pages that draw, and keeps the pictures that they show."""

import contextlib
import re
import tempfile
from pathlib import Path

import torch
from PIL import Image

if __name__ == "__main__":
    for page in Path(__file__).resolve().parent.rglob("*.md"):
        text = page.read_text()
        drawn = re.findall(r'savefig\("(.*?)"', text)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            torch.manual_seed(0)
            exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", text)) if drawn else "", {})
            for name in drawn:
                Image.open(name).convert("RGB").save(page.parent / name, optimize=True)
