# One fit on a cluster of its own, which the operator removes afterwards. The operator sets
# DASK_SCHEDULER_ADDRESS, and a restarted job resumes from its checkpoint.
# Apply shared.yaml first, and replace streamrff:local with the image in your registry.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: streamrff-job
spec:
  job:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: streamrff-data}
      containers:
        - name: job
          image: streamrff:local
          imagePullPolicy: IfNotPresent
          args: [streamrff, cluster, /data/points.zarr, -k, "20", --out, /data/model.zarr,
                 --checkpoint, /data/cluster.ckpt]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: streamrff-data}
          containers:
            - name: worker
              image: streamrff:local
              imagePullPolicy: IfNotPresent
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1",
                     --memory-limit, 2GiB, --dashboard-address, ":8788"]
              ports:
                - {name: http-dashboard, containerPort: 8788}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: data, mountPath: /data}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: streamrff-data}
          containers:
            - name: scheduler
              image: streamrff:local
              imagePullPolicy: IfNotPresent
              args: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              livenessProbe:
                httpGet: {port: http-dashboard, path: /health}
                initialDelaySeconds: 30
                timeoutSeconds: 10
                failureThreshold: 6
              # The ridge and eigen solves run here.
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: data, mountPath: /data}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: streamrff-job
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
