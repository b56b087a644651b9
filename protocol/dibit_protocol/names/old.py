"""The table of old names: what a release's programs import and its pickles name, and where that is today.

A line is `"old.module": "module"` or `"old.module:Name": "module:Name"`. The left is as it was released. The
right is where the thing is today, and never another old name. A module's line serves all of its names that
have no line of their own.
"""

OLD_NAMES = {
    # The client.
    "dibit.management": "dibit._client.management",
    "dibit.parameters": "dibit._client.parameters",
    # Devices.
    "dibit.bridge": "dibit._devices.bridge",
    "dibit.broker": "dibit._devices.broker",
    "dibit.packets": "dibit._devices.packets",
    "dibit.radio": "dibit._devices.radio",
    # Rows in memory.
    "dibit.launch": "dibit._local.launch",
    "dibit.local": "dibit._local.pipeline",
    "dibit.notebook": "dibit._local.notebook",
    # Sending files.
    "dibit.comparison": "dibit._send.comparison",
    "dibit.destination": "dibit._send.destination",
    "dibit.following": "dibit._send.following",
    "dibit.sending": "dibit._send.sending",
    "dibit.state": "dibit._send.state",
    "dibit.timeline": "dibit._send.row_times",
    # Simulation.
    "dibit.scenes": "dibit._simulate.scenes",
    "dibit.scoring": "dibit._simulate.scoring",
    "dibit.simulation": "dibit._simulate.simulation",
    # Commands.
    "dibit.cli.matrix": "dibit.cli._shared.matrix",
    "dibit.cli.options": "dibit.cli._shared.options",
    "dibit.cli.reading": "dibit.cli._shared.reading",
    "dibit.cli.terminal": "dibit.cli._shared.terminal",
    "dibit.cli.usage": "dibit.cli._shared.usage",
    "dibit.cli.views": "dibit.cli._shared.views",
    "dibit.cli.manage:Folder": "dibit.cli.spool:Folder",
    "dibit.cli.manage:discard": "dibit.cli.spool:discard",
    "dibit.cli.manage:show": "dibit.cli.spool:show",
    "dibit.cli.manage:spool": "dibit.cli.spool:spool",
    "dibit.cli.manage:send": "dibit.cli.spool:send_in_both_orders",
    "dibit.cli.manage:Yes": "dibit.cli._shared.options:Yes",
    "dibit.cli.send:Columns": "dibit.cli._shared.reading:Columns",
    "dibit.cli.send:DateOrder": "dibit.cli._shared.reading:DateOrder",
    "dibit.cli.send:Decimal": "dibit.cli._shared.reading:Decimal",
    "dibit.cli.send:Delimiter": "dibit.cli._shared.reading:Delimiter",
    "dibit.cli.send:Encoding": "dibit.cli._shared.reading:Encoding",
    "dibit.cli.send:Header": "dibit.cli._shared.reading:Header",
    "dibit.cli.send:Missing": "dibit.cli._shared.reading:Missing",
    "dibit.cli.send:Thousands": "dibit.cli._shared.reading:Thousands",
    "dibit.cli.send:TimeColumn": "dibit.cli._shared.reading:TimeColumn",
    "dibit.cli.send:Timezone": "dibit.cli._shared.reading:Timezone",
    "dibit.cli.send:compare": "dibit.cli.compare:compare",
    "dibit.cli.series:find_pair": "dibit.cli._shared.options:find_pair",
    "dibit.cli.terminal:caution": "dibit.cli._shared.terminal:warn",
    # Pickles of 1.0.
    "dibit_aggregator.analysis:Components": "dibit:Components",
    "dibit_aggregator.estimate:Estimate": "dibit:Estimate",
    # Pickles of 1.1.
    "dibit_aggregator.answers.changes:Change": "dibit:Change",
    "dibit_aggregator.answers.changes:Changes": "dibit:Changes",
    "dibit_aggregator.answers.changes:Finding": "dibit:Finding",
    "dibit_aggregator.answers.delays:Delay": "dibit:Delay",
    "dibit_aggregator.answers.estimate:Estimate": "dibit:Estimate",
    "dibit_aggregator.answers.hermitian:ComplexEstimate": "dibit:ComplexEstimate",
    "dibit_aggregator.answers.linalg:Components": "dibit:Components",
    "dibit_aggregator.answers.modes:Peak": "dibit:Peak",
    "dibit_aggregator.answers.modes:Standardized": "dibit_aggregator.answers.spectra.modes:Standardized",
    "dibit_aggregator.answers.series:Series": "dibit:Series",
    "dibit_aggregator.answers.spectrum:Spectrum": "dibit:Spectrum",
    "dibit_aggregator.answers.track:Track": "dibit:Track",
}

# What released modules imported from dibit's own code, and today's don't: the name, where it is today, and
# the modules under `dibit` that had it.
_ONCE_IMPORTED = [
    ("Connection", "dibit_sensor.delivery.connection:Connection", "client"),
    ("InputError", "dibit:InputError", "client sending"),
    ("MAX_TIME", "dibit_protocol.values:MAX_TIME", "cli.send"),
    ("MIN_TIME", "dibit_protocol.values:MIN_TIME", "cli.send"),
    ("RUN_ID_BYTES", "dibit_protocol.messages:RUN_ID_BYTES", "sending"),
    ("RecordingError", "dibit:RecordingError", "sending"),
    ("Scheme", "dibit_protocol.header:Scheme", "client"),
    ("Sensor", "dibit:Sensor", "sending"),
    ("Source", "dibit_sensor.recordings.source:Source", "following"),
    ("UnreachableError", "dibit:UnreachableError", "bridge destination"),
    ("accumulate", "dibit_aggregator.fold.accumulate", "scoring"),
    ("ago", "dibit.cli._shared.terminal:ago", "cli.devices"),
    (
        "caution",
        "dibit.cli._shared.terminal:warn",
        "cli cli.changes cli.devices cli.read cli.send cli.series cli.simulate cli.spectrum",
    ),
    ("cautions", "dibit_aggregator.answers.warnings", "notebook"),
    ("cell", "dibit.cli._shared.terminal:cell", "cli.series"),
    ("covariance", "dibit_aggregator.answers.covariance.readout", "local scoring"),
    ("default_frame_rows", "dibit_sensor.framer:default_frame_rows", "estimators._schemes notebook"),
    ("deviations", "dibit_aggregator.answers.covariance.linalg:deviations", "cli.views"),
    ("duration", "dibit_protocol.time_text:show_rough_duration", "timeline"),
    ("find_pair", "dibit.cli._shared.options:find_pair", "cli.spectrum"),
    ("listing", "dibit_protocol.values:listing", "cli.series"),
    ("log", "dibit_sensor.delivery.delivery:log", "destination"),
    ("matrix", "dibit.cli._shared.matrix", "cli.views"),
    ("moment", "dibit_protocol.time_text:show_clock", "timeline"),
    ("moments", "dibit_aggregator.fold.moments", "local"),
    ("out", "dibit.cli._shared.terminal:out", "cli.send"),
    ("parse_duration", "dibit_protocol.time_text:parse_duration", "client parameters"),
    ("presentation", "dibit_aggregator.answers.serialize", "cli.views"),
    ("say", "dibit.cli._shared.terminal:say", "cli.series"),
    ("show_time", "dibit_protocol.time_text:show_time", "cli.views"),
    ("table", "dibit.cli._shared.terminal:table", "cli.send cli.series cli.views"),
]
OLD_NAMES |= {
    f"dibit.{module}:{name}": home for name, home, modules in _ONCE_IMPORTED for module in modules.split()
}
