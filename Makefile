PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test inductor lowest lint docs benchmark-deps peers

demo: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/torchtt run configs/demo.yaml

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

# Compiles each kind of layer with torch's default backend, which takes minutes and needs a C++ compiler.
inductor: .venv/installed
	OMP_NUM_THREADS=1 TORCHTT_INDUCTOR=1 $(BIN)/pytest -n 2 tests/layer/test_contracts.py -k inductor

# The tests, in an environment of their own that has each dependency at its lower bound.
lowest:
	$(PYTHON) -m venv .lowest
	$(PYTHON) .ci/lowest.py > .lowest/constraints.txt
	.lowest/bin/pip install --quiet -c .lowest/constraints.txt -e ".[dev]"
	OMP_NUM_THREADS=1 .lowest/bin/pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual and the API reference, in build/site/index.html. Any warning fails the build.
docs: .venv/installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

# The peers that the benchmarks run in this project's own environment.
benchmark-deps: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[benchmarks]"

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# Each of the other peers has its own environment, since they pin NumPy and SciPy.
peers: .peers/tensap .peers/cirkit .peers/tables

.peers/tensap: PACKAGES = tensap==1.8 "numpy<2.3"
.peers/cirkit: PACKAGES = libcirkit==0.3.1
.peers/tables: PACKAGES = zuko==1.6.0 pyvinecopulib==1.0.1 arfpy==0.1.1 scikit-learn "pandas<3" "numpy<2.3"
.peers/%:
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet -c constraints.txt $(PACKAGES) || (rm -r $@ && false)
