apiVersion: v2
name: ema
description: Elastic KV-cache memory across the GPUs of a node
type: application
version: 0.1.0
appVersion: 0.1.0
# For field selectors on custom resources, and node names in service account tokens.
kubeVersion: ">=1.32.0-0"
keywords: [vllm, gpu, kv-cache, nvlink]
