# Every target sets up what it needs, under .venv and .tools.
PYTHON ?= python3
BIN := .venv/bin
UV := .tools/uv/bin/uv
READY := .venv/.ready
PARALLEL := --numprocesses 2 --dist worksteal

# uv brings its own root certificates; pip and the rest of the machine trust these.
SYSTEM_CERTS := $(wildcard /etc/ssl/certs/ca-certificates.crt)
ifneq ($(SYSTEM_CERTS),)
export SSL_CERT_FILE ?= $(SYSTEM_CERTS)
endif

.PHONY: demo test test-quick test-models test-long test-releases test-shapes try-vllm try-confirm test-gpu faults soak lint bench bench-serve bench-scheduler bench-step bench-simulator bench-fairness paper gains fit-kernels predict setup lock

demo: $(READY)
	$(BIN)/ema demo $(ARGS)

test: lint
	$(BIN)/pytest $(PARALLEL) $(ARGS)

test-quick: lint
	$(BIN)/pytest $(PARALLEL) -m "not vllm" $(ARGS)

# Qualifies one vLLM release, which EMA need not know yet. The seams come first: they fail fastest.
ON_RELEASE = EMA_ALLOW_NEWER_VLLM=1 $(BIN)/python -m tools.vllm_release "$(VERSION)"
try-vllm: $(READY)
	$(if $(VERSION),,$(error name a release, as in: make try-vllm VERSION=0.35))
	$(ON_RELEASE) $(BIN)/pytest tests/engines/test_releases.py -k has_every_seam
	$(ON_RELEASE) $(BIN)/pytest $(PARALLEL) tests/engines $(ARGS)

# `test` and `test-long` cover the oldest release and the newest.
test-releases: $(READY)
	$(MAKE) try-vllm VERSION=0.33
	$(MAKE) try-vllm VERSION=0.34

# The part of `test-long` that fits in CI: the newest release's tests, and host memory.
NEWEST = $(shell $(BIN)/python -c "from tests.engines.launch import NEWEST; print(NEWEST)")
test-models: $(READY)
	$(BIN)/pytest $(PARALLEL) -m long -k "$(NEWEST) or extensible or host_home" $(ARGS) \
		$(addprefix tests/engines/test_,extensible.py families.py tensor_parallel.py host_home.py)

test-long: $(READY)
	$(BIN)/pytest $(PARALLEL) -m long $(ARGS)

# The race checker on many more random shapes than `test` gives it.
test-shapes: $(READY)
	EMA_TEST_SHAPES=5000 $(BIN)/pytest $(PARALLEL) --timeout 3600 tests/races $(ARGS)

# `ema confirm` from an installed wheel, over the stand-in driver with one GPU.
try-confirm: $(READY)
	$(BIN)/python -m tests.cuda.try_confirm $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The conformance suite on real GPUs. It starts with the checks that say why there are none.
test-gpu: $(READY)
	$(BIN)/ema doctor
	EMA_TEST_ON=gpu $(BIN)/pytest tests/conformance $(ARGS)

faults: $(READY)
	$(BIN)/python -m tests.faults $(ARGS)

soak: $(READY)
	$(BIN)/python -m tests.faults.soak $(ARGS)

bench-scheduler: $(READY)
	$(BIN)/python -m tests.against_release tests.slices.scheduler_cost

bench-step: $(READY)
	$(BIN)/python -m tests.cuda.step_cost
	$(BIN)/python -m tests.against_release tests.cuda.step_cost

bench: $(READY)
	$(BIN)/ema bench $(ARGS)

bench-serve: $(READY)
	$(BIN)/python -m ema_lab.bench.cross_check $(ARGS)

bench-simulator: $(READY)
	$(BIN)/python -m ema_sim.speed $(ARGS)

bench-fairness: $(READY)
	$(BIN)/python -m ema_sim.fairness $(ARGS)

paper: $(READY)
	$(BIN)/python -m ema_sim.paper docs/paper.md $(ARGS)

gains: $(READY)
	$(BIN)/python -m ema_sim.gains docs/gains.md $(ARGS)

fit-kernels: $(READY)
	$(BIN)/python -m ema_sim.kernels $(ARGS)

predict: $(READY)
	$(BIN)/python -m ema_lab.predict $(ARGS)

setup: $(READY)

lock: $(UV)
	$(UV) pip compile --quiet --no-header --no-annotate --all-extras \
		--override requirements/overrides.txt --output-file requirements/lock.txt \
		pyproject.toml requirements/engine.in

$(UV):
	$(PYTHON) -m venv .tools/uv
	.tools/uv/bin/pip install --quiet uv==0.13.15

$(READY): Makefile pyproject.toml requirements/system.sh requirements/lock.txt | $(UV)
	requirements/system.sh
	$(UV) venv --quiet --allow-existing --python $(PYTHON) .venv
	$(UV) pip install --quiet --python $(BIN)/python --no-deps --compile-bytecode \
		-r requirements/lock.txt --editable .
	$(BIN)/python -m ema_lab.vllm_name
	touch $@

include kubernetes.mk
