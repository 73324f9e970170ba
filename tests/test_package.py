import ast
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_support", "tree", "bases", "network", "leaves", "density", "models", "learn", "layer", "problems", "files"),
    *("tabular", "plots", "lightning", "cli", "__main__", "__init__"),
]
JOB = """
import sys, torchtt
assert not {"pytorch_lightning", "pandas", "sklearn", "matplotlib"} & set(sys.modules)
print(torchtt.__file__, round(float(torchtt.fit_l2([[0, 0], [1, 1]] * 50).cdf([0, 1]).detach()), 1))
"""


def test_imports_point_one_way():
    for path in (ROOT / "torchtt").rglob("*.py"):
        layer = LAYERS.index(path.relative_to(ROOT).parts[1].removesuffix(".py"))
        module = ast.parse(path.read_text())
        # What only a type checker imports is never run.
        module.body = [part for part in module.body if not ast.unparse(part).startswith("if TYPE_CHECKING")]
        for node in ast.walk(module):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchtt"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(name) <= layer, f"{path} imports {name}"


def test_the_wheel_works_outside_the_checkout_and_imports_lightly(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "torchtt", source / "torchtt")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", target, source], check=True)
    # Without -S, the editable install would supply whatever the wheel lacks.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), *site.getsitepackages()])}
    output = subprocess.check_output([sys.executable, "-S", "-c", JOB], cwd=tmp_path, env=environment, text=True)
    assert output.split() == [str(target / "torchtt" / "__init__.py"), "0.5"]
    assert (target / "bin" / "torchtt").exists() and (target / "torchtt" / "py.typed").exists()
    assert {path.relative_to(target) for path in target.glob("torchtt/**/*.py")} == {
        path.relative_to(ROOT) for path in ROOT.glob("torchtt/**/*.py")
    }
