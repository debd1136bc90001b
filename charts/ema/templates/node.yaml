apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "ema.metadata" (list $ "node") | nindent 2 }}
spec:
  updateStrategy:
    rollingUpdate: {maxUnavailable: 10%}
  selector:
    matchLabels:
      {{- include "ema.selector" "node" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "ema.labels" (list $ "node") | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: broker
    spec:
      {{- include "ema.pod" (list $ .Values.node) | nindent 6 }}
      {{- with .Values.node.runtimeClassName }}
      runtimeClassName: {{ quote . }}
      {{- end }}
      serviceAccountName: ema-node
      # Only the broker gets a token, and only the plugin gets the kubelet's sockets.
      automountServiceAccountToken: false
      # The kubelet's sockets belong to root. No capability comes with it.
      securityContext: {runAsUser: 0}
      containers:
        - name: plugin
          {{- include "ema.container" (list $ .Values.node 8080 "HTTP") | nindent 10 }}
          command: [python, -m, ema_deviceplugin.plugin]
          args:
            - --port=8080
            - --backend={{ .Values.backend }}
            - --max-members={{ .Values.node.maxMembers }}
            - --gpu-resource={{ .Values.gpu.resource }}
            - {{ printf "--driver-root=%s" .Values.gpu.driverRoot | quote }}
            - {{ printf "--state-on-node=%s" .Values.node.statePath | quote }}
            - --state=/state
            - --device-plugins=/device-plugins
            - --pod-resources=/pod-resources
          {{- if eq .Values.backend "cuda" }}
          env:
            - {name: NVIDIA_VISIBLE_DEVICES, value: all}
            - {name: NVIDIA_DRIVER_CAPABILITIES, value: utility}
          {{- end }}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: device-plugins, mountPath: /device-plugins}
            - {name: pod-resources, mountPath: /pod-resources, readOnly: true}
        - name: broker
          {{- include "ema.container" (list $ .Values.node 9400 "HTTP") | nindent 10 }}
          command: [python, -m, ema_deviceplugin.sidecar]
          args:
            - --port=9400
            - --backend={{ .Values.backend }}
            - --node=$(NODE_NAME)
            - --state=/state
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            {{- if eq .Values.backend "cuda" }}
            - {name: NVIDIA_VISIBLE_DEVICES, value: all}
            - {name: NVIDIA_DRIVER_CAPABILITIES, value: utility}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9400}
          volumeMounts:
            - {name: state, mountPath: /state}
            - name: token
              mountPath: /var/run/secrets/kubernetes.io/serviceaccount
              readOnly: true
      volumes:
        - name: state
          hostPath: {path: {{ quote .Values.node.statePath }}, type: DirectoryOrCreate}
        - name: device-plugins
          hostPath: {path: {{ quote .Values.node.devicePluginsPath }}, type: Directory}
        - name: pod-resources
          hostPath: {path: {{ quote .Values.node.podResourcesPath }}, type: Directory}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 3600}
              - configMap: {name: kube-root-ca.crt}
