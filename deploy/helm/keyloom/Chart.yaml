apiVersion: v2
name: keyloom
description: A Redis-protocol cache that uses every core
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
