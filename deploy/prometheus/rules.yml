# Every replica gives the same values, so each rule takes their maximum and raises one alert.
groups:
  # Leave this group out if the aggregator has --alertmanager, which raises these itself, with their causes.
  - name: dibit-watches
    rules:
      - alert: DibitWatchChanged
        expr: max by (stream, watch, sensor) (dibit_watch_state{state="changed"}) == 1 unless on (stream, watch) dibit_watch_muted
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stream }} {{ with $labels.sensor }}({{ . }}) {{ end }}differs from its reference"
          description: "`dibit watch {{ $labels.stream }}` says in which channels."
      - alert: DibitWatchSilent
        expr: max by (stream, watch, sensor) (dibit_sensor_silent) == 1 unless on (stream, watch) dibit_watch_muted
        labels:
          severity: warning
        annotations:
          summary: "The sensor {{ $labels.sensor }} of {{ $labels.stream }} has fallen silent, or its clock is wrong"

  - name: dibit-health
    rules:
      - alert: DibitWatchUnknown
        expr: max by (stream, watch, sensor) (dibit_watch_state{state="unknown"}) == 1 unless on (stream, watch) dibit_watch_muted
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "The watch {{ $labels.watch }} of {{ $labels.stream }} has too few recent rows to judge"
      - alert: DibitDown
        expr: up{job="dibit"} == 0 or dibit_database_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The aggregator at {{ $labels.instance }} doesn't answer, or its database doesn't"
      - alert: DibitFramesSetAside
        expr: max by (stream) (dibit_failed_frames) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} frames of {{ $labels.stream }} can't be folded; the aggregator's log says why"
      - alert: DibitNotificationsStuck
        expr: max by (receiver) (dibit_notifications_waiting) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.receiver }} has yet to take {{ $value }} notifications"
          description: "`dibit alerts` gives its reason."
      - alert: DibitNotificationsGivenUp
        expr: max by (receiver) (increase(dibit_notifications_given_up_total[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.receiver }} has refused notifications for good"
          description: "`dibit alerts` gives its reason."
