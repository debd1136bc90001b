IMAGE ?= ema:$(shell sed -n 's/^appVersion: //p' charts/ema/Chart.yaml)
DOCKER ?= docker
WHEELS := .tools/wheels/.ready

.PHONY: tools image crds test-cluster bench-cluster cluster-tools

tools:
	tools/build.sh helm kubectl

image:
	$(DOCKER) build --tag $(IMAGE) $(ARGS) .

crds: $(READY)
	$(BIN)/python -m ema_api.crds

test-cluster: cluster-tools
	tests/cluster/sandbox.sh $(BIN)/pytest $(or $(ARGS),tests/cluster)

bench-cluster: cluster-tools
	tests/cluster/sandbox.sh $(BIN)/python -m tests.cluster.benchmark $(ARGS)

cluster-tools: tools $(READY) $(WHEELS)
	tools/system.sh
	tools/prometheus.sh
	tools/build.sh etcd kube-apiserver kube-controller-manager kube-scheduler kubelet

# The test cluster has no network, so its image is built from these.
$(WHEELS): pyproject.toml requirements/lock.txt | $(UV)
	.tools/uv/bin/pip download --quiet --disable-pip-version-check --dest $(@D) \
		--constraint requirements/lock.txt ".[kubernetes]" hatchling
	touch $@
