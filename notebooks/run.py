"""Run the notebooks from top to bottom; a cell that raises fails the run."""

import argparse
import base64
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

IMAGES = Path(__file__).parent.parent / "docs" / "images"


def run(path: Path, store: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False).execute(cwd=folder)
    if not store:
        return
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress bars are noise once finished, and warnings hold this machine's paths.
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        if name := cell.metadata.get("picture"):  # the manual shows this one too
            (png,) = (
                out.data["image/png"] for out in cell.outputs if "image/png" in out.get("data", ())
            )
            (IMAGES / f"{name}.png").write_bytes(base64.b64decode(png))
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    parser.add_argument("--store", action="store_true", help="save the new outputs")
    options = parser.parse_args()
    for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        run(path, options.store)
