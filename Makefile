PYTHON ?= python3
# What `make install` adds to the package: dev, or ci for every integration too.
EXTRAS ?= dev
# Set it to PyTorch's CPU index to get the small torch.
TORCH_INDEX ?=

BIN := .venv/bin
READY := .venv/.installed-$(EXTRAS)
DEMO := .venv-demo

.PHONY: install demo test lint pin

install: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(if $(TORCH_INDEX),$(BIN)/python -m pip install --quiet --index-url $(TORCH_INDEX) torch torchvision)
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

# Only what restoring a JPEG imports. It uses the system's torch, if there is one.
$(DEMO)/.installed:
	$(PYTHON) -m venv --system-site-packages $(DEMO)
	$(DEMO)/bin/python -m pip install --quiet $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX)) "torch>=2.9"
	$(DEMO)/bin/python -m pip install --quiet "jpeglib>=1.0.2,<1.1" "Pillow>=11.3" safetensors scikit-image scipy
	touch $@

demo: $(DEMO)/.installed
	PYTHONPATH=. $(DEMO)/bin/python benchmarks/demo.py

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet

# Rewrites tests/quality.csv, after a change of weights.
pin: $(READY)
	$(BIN)/python tests/test_quality.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
