PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest soundness lint docs gallery bench

demo: .venv/run
	$(BIN)/riskmdp example inventory-shortage build/demo --force
	$(BIN)/riskmdp solve build/demo/inventory-shortage.toml --policy history --out build/demo/solution

test: .venv/test
	$(BIN)/pytest -q -n auto

test-lowest: .venv-lowest/test
	.venv-lowest/bin/pytest -q $(or $(ONLY),-n auto)

COUNT ?= 100000
FIRST ?= 0

soundness: .venv/test
	PYTHONPATH=tests $(BIN)/python -m soundness $(COUNT) --first $(FIRST)

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: .venv/docs
	rm -rf build/docs
	$(BIN)/sphinx-build -q -E -W --keep-going -d build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

gallery: .venv/run
	$(BIN)/python docs/site/running.py $(or $(ONLY),$(shell grep -rl --include='*.md' '^```output' README.md docs))

bench: .venv-bench/peers
	.venv-bench/bin/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/test .venv/lint .venv/docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[$(@F)]'
	touch $@

# Each dependency at the lowest version that pyproject.toml allows. pip cannot resolve that way; uv can.
.venv-lowest/test: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install -q uv
	.venv-lowest/bin/uv pip install -q --python .venv-lowest --resolution lowest-direct -e '.[test]'
	touch $@

# The peers get an environment of their own: stormpy is GPL, and none of them is a dependency.
.venv-bench/peers: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install -q -e . -r benchmarks/requirements.txt
	touch $@
