"""The service's own path from rows to an estimate, without the network and the database."""

from dibit_aggregator.answers.covariance import readout
from dibit_aggregator.fold import accumulate
from dibit_aggregator.fold.moments import Moments, merge
from dibit_protocol import codec
from dibit_protocol.frame import Part
from dibit_protocol.messages import RUN_ID_BYTES, pack, pack_message
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows


class Pipeline:
    """Encodes, decodes and sums rows. `size` is the bytes of the requests, at one frame to a request."""

    def __init__(self, framer: Framer) -> None:
        self.framer = framer
        self.size = 0
        self._total: list[Moments] = []
        self._header = b""

    def add(self, values: Floats, times: Floats | None = None) -> None:
        """Take one frame's worth of checked rows, shaped (rows, channels)."""
        frames = self.framer.encode(values, times, detailed=times is not None)
        header = self.framer.header
        packed = pack(header)
        for frame in frames:
            codec.check_frame(frame, header)
            # As from a sensor, the header goes only when it has changed.
            changed = None if packed == self._header else packed
            self.size += len(pack_message(bytes(RUN_ID_BYTES), changed, [pack(frame)], bool(self._header)))
            self._header = packed
        parts = [Part(frame, 0, frame.rows, header) for frame in frames]
        self._total = [merge([*self._total, accumulate.of_parts(parts)])]

    def add_all(self, values: Floats) -> None:
        """Take any number of checked rows, in frames of the length that a sensor would give them."""
        length = default_frame_rows(values.shape[1])
        for start in range(0, len(values), length):
            self.add(values[start : start + length])

    @property
    def moments(self) -> Moments:
        return self._total[0]

    def result(self, centred: bool | None = None) -> readout.Readout:
        """What the aggregator would serve."""
        return readout.read_out(self.moments, readout.is_centred(self.framer.header.scheme, centred))
