# What cluster.yaml and job.yaml both need.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: streamrff-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
---
# A scheduler runs any code that reaches it. Admit only the clusters' own pods, pods labelled as
# clients, and the operator. This takes a network plugin that enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: streamrff
spec:
  podSelector:
    matchExpressions:
      - {key: dask.org/cluster-name, operator: In, values: [streamrff, streamrff-job]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: dask.org/cluster-name, operator: In, values: [streamrff, streamrff-job]}
        - podSelector:
            matchLabels: {streamrff-client: "true"}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
