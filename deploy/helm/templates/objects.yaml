{{- /*
The objects are those of the Kustomize base and components, which `base` and `components` link to,
so that both ways to install have one source. Helm makes the namespace itself.
*/ -}}
{{- $folders := list "base" }}
{{- range $component := list "agent" "placeholders" "serviceMonitor" }}
  {{- if (get $.Values $component).enabled }}
    {{- $folders = append $folders (printf "components/%s" (lower $component)) }}
  {{- end }}
{{- end }}
{{- range $folder := $folders }}
  {{- $kustomization := $.Files.Get (printf "%s/kustomization.yaml" $folder) | required (printf "the chart lacks %s, a link into the checkout" $folder) | fromYaml }}
  {{- range $file := $kustomization.resources }}
    {{- range $.Files.Get (printf "%s/%s" $folder $file) | splitList "\n---\n" }}
      {{- $object := fromYaml . }}
      {{- range $kustomization.labels }}
        {{- $_ := merge $object.metadata (dict "labels" .pairs) }}
      {{- end }}
      {{- if ne $object.kind "Namespace" }}
---
{{ include "chainfit.object" (dict "object" $object "root" $) }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
