{{/* The text of the settings file. */}}
{{- define "chainfit.settings" -}}
{{- $file := .Files.Get "base/settings.yaml" | fromYaml -}}
{{- toYaml (mergeOverwrite $file (dict "spec" .Values.settings)) -}}
{{- end -}}

{{/* The name changes with the settings, so that the controller restarts and reads them. */}}
{{- define "chainfit.settingsName" -}}
chainfit-settings-{{ include "chainfit.settings" . | sha256sum | trunc 10 }}
{{- end -}}

{{/* Lays the values over a pod's spec, in place. Takes `pod`, `values` and `root`. */}}
{{- define "chainfit.configurePod" -}}
{{- $pod := .pod -}}
{{- $root := .root -}}
{{- $image := $root.Values.image -}}
{{- range concat $pod.containers ($pod.initContainers | default list) -}}
  {{- if hasPrefix "chainfit:" .image -}}
    {{- $_ := set . "image" (printf "%s:%s" $image.repository ($image.tag | default $root.Chart.AppVersion)) -}}
  {{- end -}}
{{- end -}}
{{- with .values.resources -}}
  {{- $_ := mergeOverwrite (first $pod.containers) (dict "resources" .) -}}
{{- end -}}
{{- $fields := pick .values "nodeSelector" "tolerations" "priorityClassName" -}}
{{- range $field, $value := set $fields "imagePullSecrets" $root.Values.imagePullSecrets -}}
  {{- if $value -}}
    {{- $_ := mergeOverwrite $pod (dict $field $value) -}}
  {{- end -}}
{{- end -}}
{{- range $pod.volumes -}}
  {{- if eq (dig "configMap" "name" "" .) "chainfit-settings" -}}
    {{- $_ := set .configMap "name" (include "chainfit.settingsName" $root) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* Prints one object of the Kustomize files, fitted to the release. Takes `object` and `root`. */}}
{{- define "chainfit.object" -}}
{{- $object := .object -}}
{{- $root := .root -}}
{{- if not (has $object.kind (list "CustomResourceDefinition" "ClusterRole" "ClusterRoleBinding" "PriorityClass")) -}}
  {{- $_ := set $object.metadata "namespace" $root.Release.Namespace -}}
{{- end -}}
{{- range $object.subjects -}}
  {{- $_ := set . "namespace" $root.Release.Namespace -}}
{{- end -}}
{{- if eq $object.kind "CustomResourceDefinition" -}}
  {{- /* Deleting it would delete every ServiceChain. */ -}}
  {{- $_ := merge $object.metadata (dict "annotations" (dict "helm.sh/resource-policy" "keep")) -}}
{{- else if eq $object.kind "Deployment" -}}
  {{- $_ := set $object.spec "replicas" $root.Values.controller.replicas -}}
  {{- include "chainfit.configurePod" (dict "pod" $object.spec.template.spec "values" $root.Values.controller "root" $root) -}}
{{- else if eq $object.kind "DaemonSet" -}}
  {{- include "chainfit.configurePod" (dict "pod" $object.spec.template.spec "values" $root.Values.agent "root" $root) -}}
{{- end -}}
{{- toYaml $object -}}
{{- end -}}
