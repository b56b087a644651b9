import argparse
import os
import platform
import sys
from importlib.metadata import version

# Set before NumPy loads, and passed on to every server, so that both sides of a ratio have the same.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    from benchmarks import accuracy, budget, compute, footprint, reading, series, spectra, throughput, wire
    from benchmarks.alerts import table
    from benchmarks.live import age, bill, bridge, sensor, watched

    known = {
        "live": bill.against_influx,
        "watched": watched.thousand,
        "hasty": watched.thousand_at_the_first_alarm,
        "capacity": bill.capacity,
        "postgres": bill.on_postgres,
        "age": age.against_new,
        "mqtt": bridge.packets_a_second,
        "sensor": sensor.for_a_day,
        "fold": compute.fold,
        "pieces": compute.fold_in_pieces,
        "array": compute.array,
        "encode": compute.encode,
        "add": compute.add,
        "budget": budget.speed,
        "read": reading.send_csv,
        "series": series.year_of_half_hours,
        "peers": series.thousand_peers,
        "spectra": spectra.fold,
        "ingest": throughput.ingest,
        "path": throughput.whole_path,
        "fleet": throughput.fleet,
        "stalls": footprint.stalls,
        "growth": footprint.growth,
        "import": footprint.sensor_import,
        "gaussian": accuracy.gaussian,
        "bits": accuracy.bits,
        "wire": wire.cost,
        "year": footprint.year,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; the default is all")
    parser.add_argument(
        "--recordings", metavar="DIR", help="instead, measure accuracy on the public recordings in DIR"
    )
    parser.add_argument(
        "--alerts", metavar="DIR", help="instead, measure alarms on the logs with faults in DIR"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)}")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {sys.version.split()[0]}, "
        f"NumPy {version('numpy')}, "
        f"BLAS threads {os.environ['OPENBLAS_NUM_THREADS']}"
    )
    if arguments.recordings:
        accuracy.recordings(arguments.recordings)
        return
    if arguments.alerts:
        table.show(arguments.alerts)
        return
    for name in arguments.names or known:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name]()


if __name__ == "__main__":
    main()
