apiVersion: v2
name: chainfit
description: Places service function chains on Kubernetes, splitting them to fit
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
