#error "Replace this file with what `dibit devices add` or `dibit devices header` prints."
