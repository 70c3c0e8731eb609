# 90 cells; the largest has 33,853 observations.
# The volume claim geodata must be ReadWriteMany, and is where these paths lie:
#   input/mediterranean/reference.gfc
#   input/mediterranean/terrain.nc
#   input/mediterranean/land_gravity.csv
#   input/mediterranean/ship_gravity.csv
#   input/mediterranean/altimetry.csv
#   input/mediterranean/potential.csv
#   input/mediterranean/gradients.csv
#   mediterranean.zarr
# Apply these objects once. For another run, write new ones with `tilegeo deploy kubernetes`.
# Progress:  kubectl logs --follow job/tilegeo-mediterranean-2b5e78-runner
# Dashboard: kubectl port-forward service/tilegeo-mediterranean-2b5e78-scheduler 8787
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: tilegeo-mediterranean-2b5e78
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
data:
  workflow.toml: |
    [region]
    bounds = [
        -6.0,
        37.0,
        30.0,
        46.0,
    ]
    spacing = 0.016666666666666666

    [reference]
    model = "data/input/mediterranean/reference.gfc"

    [terrain]
    dem = "data/input/mediterranean/terrain.nc"

    [[data]]
    name = "land_gravity"
    path = "data/input/mediterranean/land_gravity.csv"
    quantity = "gravity_anomaly"
    sigma = 2.0

    [[data]]
    name = "ship_gravity"
    path = "data/input/mediterranean/ship_gravity.csv"
    quantity = "gravity_anomaly"
    sigma = 5.0

    [[data]]
    name = "altimetry"
    path = "data/input/mediterranean/altimetry.csv"
    quantity = "sea_surface_height"
    sigma = 0.03
    parameters = [
        "bias",
        "tilt",
    ]

    [[data]]
    name = "potential"
    path = "data/input/mediterranean/potential.csv"
    quantity = "potential"
    sigma = 0.022

    [[data]]
    name = "gradients"
    path = "data/input/mediterranean/gradients.csv"
    quantity = "potential_rr"
    sigma = 0.00061

    [output]
    path = "data/mediterranean.zarr"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tilegeo-mediterranean-2b5e78
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: tilegeo-mediterranean-2b5e78
  policyTypes:
  - Ingress
  ingress:
  - from:
    - podSelector:
        matchLabels:
          dask.org/cluster-name: tilegeo-mediterranean-2b5e78
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: dask-operator
      podSelector:
        matchLabels:
          app.kubernetes.io/name: dask-kubernetes-operator
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tilegeo-mediterranean-2b5e78-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tilegeo-mediterranean-2b5e78-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
rules:
- apiGroups:
  - kubernetes.dask.org
  resources:
  - daskclusters
  resourceNames:
  - tilegeo-mediterranean-2b5e78
  verbs:
  - delete
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tilegeo-mediterranean-2b5e78-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tilegeo-mediterranean-2b5e78-runner
subjects:
- kind: ServiceAccount
  name: tilegeo-mediterranean-2b5e78-runner
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: tilegeo-mediterranean-2b5e78
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
spec:
  scheduler:
    spec:
      containers:
      - name: scheduler
        image: registry.example/tilegeo:1
        command:
        - dask
        - scheduler
        - --host
        - '[$(POD_IP)]'
        - --port
        - '8786'
        - --dashboard-address
        - 127.0.0.1:8787,scheduler:8787
        workingDir: /job
        env:
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
        - name: NUMBA_CACHE_DIR
          value: /tmp/numba
        - name: MPLCONFIGDIR
          value: /tmp/matplotlib
        - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
          value: 120s
        - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
          value: '["distributed.http.health", "distributed.http.statics", "distributed.http.scheduler.info",
            "distributed.http.scheduler.json", "distributed.http.scheduler.prometheus",
            "distributed.http.scheduler.api"]'
        resources:
          requests:
            cpu: '1'
            memory: 1024Mi
          limits:
            memory: 1024Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
        ports:
        - name: tcp-comm
          containerPort: 8786
          protocol: TCP
        - name: http-dashboard
          containerPort: 8787
          protocol: TCP
        readinessProbe:
          httpGet:
            port: http-dashboard
            path: /health
          periodSeconds: 5
      volumes:
      - name: scratch
        emptyDir: {}
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      hostname: scheduler
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: tilegeo-mediterranean-2b5e78
        dask.org/component: scheduler
      ports:
      - name: tcp-comm
        protocol: TCP
        port: 8786
        targetPort: tcp-comm
      - name: http-dashboard
        protocol: TCP
        port: 8787
        targetPort: http-dashboard
  worker:
    replicas: 16
    spec:
      containers:
      - name: worker
        image: registry.example/tilegeo:1
        command:
        - dask
        - worker
        - --host
        - '[$(POD_IP)]'
        - --no-dashboard
        - --dashboard-address
        - 127.0.0.1:0
        - --nthreads
        - '1'
        - --memory-limit
        - 3584MiB
        - --name
        - $(DASK_WORKER_NAME)
        workingDir: /job
        env:
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
        - name: NUMBA_CACHE_DIR
          value: /tmp/numba
        - name: MPLCONFIGDIR
          value: /tmp/matplotlib
        - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
          value: 120s
        - name: MALLOC_MMAP_THRESHOLD_
          value: '33554432'
        - name: MALLOC_TRIM_THRESHOLD_
          value: '134217728'
        - name: MALLOC_TOP_PAD_
          value: '134217728'
        - name: DASK_SCHEDULER_ADDRESS
          value: tcp://tilegeo-mediterranean-2b5e78-scheduler:8786
        resources:
          requests:
            cpu: '1'
            memory: 3584Mi
          limits:
            memory: 3584Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
        - name: data
          mountPath: /job/data
      volumes:
      - name: scratch
        emptyDir: {}
      - name: data
        persistentVolumeClaim:
          claimName: geodata
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      initContainers:
      - name: kernels
        image: registry.example/tilegeo:1
        command:
        - cp
        - -R
        - /opt/kernels/.
        - /tmp/numba
        workingDir: /job
        resources:
          requests:
            cpu: '1'
            memory: 128Mi
          limits:
            memory: 128Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
---
apiVersion: batch/v1
kind: Job
metadata:
  name: tilegeo-mediterranean-2b5e78-runner
  labels:
    app.kubernetes.io/instance: tilegeo-mediterranean
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
    - action: FailJob
      onExitCodes:
        operator: In
        values:
        - 3
    - action: Ignore
      onPodConditions:
      - type: DisruptionTarget
        status: 'True'
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: tilegeo-mediterranean
        dask.org/cluster-name: tilegeo-mediterranean-2b5e78
        dask.org/component: runner
    spec:
      containers:
      - name: runner
        image: registry.example/tilegeo:1
        command:
        - tilegeo
        - deploy
        - runner
        - workflow.toml
        - --delete
        - /apis/kubernetes.dask.org/v1/namespaces/$(POD_NAMESPACE)/daskclusters/tilegeo-mediterranean-2b5e78
        workingDir: /job
        env:
        - name: POD_IP
          valueFrom:
            fieldRef:
              fieldPath: status.podIP
        - name: NUMBA_CACHE_DIR
          value: /tmp/numba
        - name: MPLCONFIGDIR
          value: /tmp/matplotlib
        - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
          value: 120s
        - name: POD_NAMESPACE
          valueFrom:
            fieldRef:
              fieldPath: metadata.namespace
        - name: DASK_SCHEDULER_ADDRESS
          value: tcp://tilegeo-mediterranean-2b5e78-scheduler:8786
        resources:
          requests:
            cpu: '1'
            memory: 2048Mi
          limits:
            memory: 2048Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
        - name: data
          mountPath: /job/data
        - name: workflow
          mountPath: /job/workflow.toml
          subPath: workflow.toml
      volumes:
      - name: scratch
        emptyDir: {}
      - name: data
        persistentVolumeClaim:
          claimName: geodata
      - name: workflow
        configMap:
          name: tilegeo-mediterranean-2b5e78
      automountServiceAccountToken: true
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      serviceAccountName: tilegeo-mediterranean-2b5e78-runner
      restartPolicy: Never
      initContainers:
      - name: kernels
        image: registry.example/tilegeo:1
        command:
        - cp
        - -R
        - /opt/kernels/.
        - /tmp/numba
        workingDir: /job
        resources:
          requests:
            cpu: '1'
            memory: 128Mi
          limits:
            memory: 128Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: scratch
          mountPath: /tmp
