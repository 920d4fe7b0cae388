"""Run each notebook from top to bottom, and fail at the first error. Nothing is saved."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path):
    folder = {"metadata": {"path": path.parent}}
    NotebookClient(nbformat.read(path, as_version=4), timeout=600, resources=folder).execute()
    return path.name


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for name in pool.map(run, sorted(Path(__file__).parent.glob("*.ipynb"))):
            print(f"{name} ran")
