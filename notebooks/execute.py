"""Run the notebooks, all of them or those named, and save them with their outputs."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Two kernels that start together may pick the same free port, so they use files instead.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        options = dict(timeout=1200, record_timing=False, store_widget_state=False)
        NotebookClient(notebook, config=Config(KernelManager=sockets), **options).execute()
    for cell in notebook.cells:
        if "outputs" in cell:
            # Progress bars and the paths in warnings belong to one machine.
            kept = (output for output in cell.outputs if output.get("name") != "stderr")
            cell.outputs = list(kept)
    nbformat.write(notebook, path)
