"""Helm's own code, for the shipped chart: helm.py KUBECONFIG install|upgrade|uninstall [VALUES]"""

import json
import sys

import helm_python

CHART = "deploy/helm"
NAMESPACE = "chainfit-system"


def main(kubeconfig, verb, values="{}"):
    with helm_python.Config(kubeconfig_path=kubeconfig, namespace=NAMESPACE) as helm:
        if verb == "install":
            helm.install(
                CHART, "chainfit", json.loads(values), namespace=NAMESPACE, create_namespace=True
            )
        elif verb == "upgrade":
            helm.upgrade(CHART, "chainfit", json.loads(values), namespace=NAMESPACE)
        else:
            helm.uninstall("chainfit", ignore_not_found=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
