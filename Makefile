export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

BIN := .venv/bin
RANKS ?= 4
SETUP := pyproject.toml constraints.txt scripts/setup.sh scripts/debian_packages.txt
VALIDATIONS := $(filter-out validation/_%,$(sort $(wildcard validation/*.py)))

.PHONY: help setup demo test test-slow test-install test-image lint docs gallery validate bench

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1|\2/p' Makefile | awk -F'|' '{printf "%-19s%s\n", $$1, $$2}'

setup: .venv/.development ## Create .venv with everything

demo: .venv/.demos ## Run the L-shape flow on RANKS=4 ranks, with options in ARGS
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/lshape_ns.py $(ARGS)

test: setup ## Run the tests
	$(BIN)/python -m pytest -n 2 $(ARGS)

test-slow: setup ## Run the long tests that `make test` leaves out
	$(BIN)/python -m pytest -n 2 -m slow $(ARGS)

test-install: setup ## Install a wheel and a git URL into new environments, and solve with each
	$(BIN)/python -m pytest -m installs tests/packaging

test-image: ## Run the Dockerfile's steps in a minimal Debian root (needs root and debootstrap)
	bash scripts/try_image.sh

lint: setup ## Check style, imports, types, shell scripts and the Dockerfile
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	$(BIN)/shellcheck .ci/run scripts/*.sh
	$(BIN)/hadolint docker/Dockerfile

docs: setup ## Build the manual into site/, and fail on any warning
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

gallery: setup ## Redraw the pictures of the tutorial and the demos
	$(BIN)/python scripts/draw_gallery.py $(ARGS)

validate: setup ## Run the long comparisons with published values
	@failed=; for script in $(VALIDATIONS); do \
	    echo "== $$script"; $(BIN)/python $$script || failed="$$failed $$script"; \
	done; test -z "$$failed" || { echo "Failed:$$failed"; exit 1; }

bench: setup ## Run the benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

.venv/.demos: $(SETUP)
	bash scripts/setup.sh dolfinx,demos
	@touch $@

.venv/.development: $(SETUP)
	bash scripts/setup.sh dolfinx,demos,benchmarks,docs,dev
	@touch $@ .venv/.demos
