{{- range $component := list "operator" "node" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "ema.metadata" (list $ $component) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ema-{{ $component }}
  labels:
    {{- include "ema.labels" (list $ $component) | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ema-{{ $component }}}
subjects:
  - {kind: ServiceAccount, name: ema-{{ $component }}, namespace: {{ $.Release.Namespace | quote }}}
---
{{- end }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ema-operator
  labels:
    {{- include "ema.labels" (list $ "operator") | nindent 4 }}
rules:
  - {apiGroups: [ema.io], resources: [memoryslices], verbs: [list, watch]}
  - {apiGroups: [ema.io], resources: [memoryslices/status], verbs: [patch]}
  - {apiGroups: [ema.io], resources: [memoryslicebindings], verbs: [list, watch, create, patch, delete]}
  # policies.yaml narrows the deletions to members.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, delete]}
  - {apiGroups: [""], resources: [events], verbs: [create]}
  # This role is the second owner of every binding, so the operator needs its UID.
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames: [ema-operator]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ema-node
  labels:
    {{- include "ema.labels" (list $ "node") | nindent 4 }}
rules:
  - {apiGroups: [ema.io], resources: [memoryslicebindings], verbs: [list, watch]}
  # policies.yaml narrows this to the bindings of the broker's own node.
  - {apiGroups: [ema.io], resources: [memoryslicebindings/status], verbs: [patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ema-view
  labels:
    {{- include "ema.labels" (list $ "api") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [ema.io], resources: [memoryslices, memoryslicebindings], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ema-edit
  labels:
    {{- include "ema.labels" (list $ "api") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [ema.io]
    resources: [memoryslices]
    verbs: [create, update, patch, delete, deletecollection]
