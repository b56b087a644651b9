# A Zephyr library gets the processor's flags, and is linked into the firmware.
zephyr_library_named(dibit)
zephyr_library_sources(../dibit.c ../dibit_packets.c)
zephyr_include_directories(..)
