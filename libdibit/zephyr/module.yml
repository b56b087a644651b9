name: dibit
build:
  cmake: zephyr
