# The same on a cluster with no GPUs. Install the chart with `--set backend=host`.
# The cache is tiny, so that some 16 requests at once make a server borrow.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: vllm-cpu
spec:
  replicas: 2
  selector:
    matchLabels: {app: vllm-cpu}
  template:
    metadata:
      labels: {app: vllm-cpu}
      annotations:
        ema.io/slice: chat
    spec:
      enableServiceLinks: false
      affinity:
        podAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: vllm-cpu}
      containers:
        - name: vllm
          image: vllm/vllm-openai-cpu:v0.32.0
          args:
            - HuggingFaceTB/SmolLM2-135M-Instruct
            - --served-model-name=model
            # A step must end within reclaim.timeout, and many CPUs are slow at bfloat16.
            - --dtype=float32
            - --max-num-batched-tokens=256
            - --enforce-eager
            - --max-model-len=512
            - --block-size=32
            - --kv-cache-memory-bytes=47185920 # 32 blocks
          env:
            # This image's Python is uv's, outside /usr. EMA adds its library to this variable.
            - {name: PYTHONPATH, value: ""}
            # One thread and one process each, so that both fit on two cores.
            - {name: OMP_NUM_THREADS, value: "1"}
            - {name: VLLM_CPU_OMP_THREADS_BIND, value: nobind}
            - {name: VLLM_ENABLE_V1_MULTIPROCESSING, value: "0"}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 3
            timeoutSeconds: 5
          volumeMounts:
            - {name: shm, mountPath: /dev/shm}
      volumes:
        - name: shm
          emptyDir: {medium: Memory}
