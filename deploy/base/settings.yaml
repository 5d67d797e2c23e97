apiVersion: chainfit.io/v1alpha1
kind: Settings
spec:
  policy: adaptive
  # controller: {consolidateEvery: 1h}
