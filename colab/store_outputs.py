"""Run notebooks and keep their outputs, small: `python colab/store_outputs.py colab/*.ipynb`."""

import base64
import io
import os
import sys
import tempfile

import nbformat
from nbclient import NotebookClient
from PIL import Image


def with_fewer_colours(png):
    image, smaller = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(256).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def store_outputs(path):
    book = nbformat.read(path, as_version=4)
    inline = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(book, timeout=None, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder, env=inline)
    for cell in book.cells:
        if cell.cell_type == "code":
            # Standard error holds progress bars, and warnings with this machine's paths.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = with_fewer_colours(data["image/png"])
    nbformat.write(book, path)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        store_outputs(path)
