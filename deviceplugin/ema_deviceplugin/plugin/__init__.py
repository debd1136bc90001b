"""The kubelet device plugin, which gives a member its folder and its peers' device nodes."""
