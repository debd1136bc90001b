IMAGE ?= ema:$(shell sed -n 's/^appVersion: //p' charts/ema/Chart.yaml)
DOCKER ?= docker
WHEELS := .tools/wheels/.ready

.PHONY: tools image crds test-cluster test-cluster-main test-rest-cluster bench-cluster
.PHONY: cluster-tools prebuilt-cluster-tools cluster-system

tools:
	tools/build.sh helm kubectl

image:
	$(DOCKER) build --tag $(IMAGE) $(ARGS) .

crds: $(READY)
	$(BIN)/python -m ema_api.crds

test-cluster: cluster-tools
	tests/cluster/sandbox.sh $(BIN)/pytest -m "" $(or $(ARGS),tests/cluster)

# The main paths take less time than building Kubernetes, so they use a prebuilt one if they can.
HAS_MICROMAMBA := $(shell command -v micromamba)
test-cluster-main: $(if $(HAS_MICROMAMBA),prebuilt-cluster-tools,cluster-tools)
	$(if $(HAS_MICROMAMBA),EMA_TEST_TOOLS=.tools/prebuilt) \
		tests/cluster/sandbox.sh $(BIN)/pytest -m "not long" $(ARGS) tests/cluster

test-rest-cluster: cluster-tools
	tests/cluster/sandbox.sh $(BIN)/pytest -m long $(ARGS) tests/cluster

bench-cluster: cluster-tools
	tests/cluster/sandbox.sh $(BIN)/python -m tests.cluster.benchmark $(ARGS)

cluster-tools: tools cluster-system
	tools/build.sh etcd kube-apiserver kube-controller-manager kube-scheduler kubelet

prebuilt-cluster-tools: cluster-system
	tools/prebuilt.sh

cluster-system: $(READY) $(WHEELS)
	tools/system.sh
	tools/prometheus.sh

# The test cluster has no network, so its image is built from these.
$(WHEELS): pyproject.toml requirements/lock.txt | $(UV)
	.tools/uv/bin/pip download --quiet --disable-pip-version-check --dest $(@D) \
		--constraint requirements/lock.txt ".[kubernetes]" hatchling
	touch $@
