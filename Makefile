PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test docs benchmark

demo: .venv/.base
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/python -m pytest -n auto

docs: .venv/.docs
	$(BIN)/python -m sphinx -W --keep-going docs docs/_build

benchmark: .venv/.benchmark
	$(BIN)/python benchmarks/speed.py

.venv/.base: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
