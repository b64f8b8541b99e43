from selfheal.cli import main

if __name__ == "__main__":
    try:
        main()
    finally:
        # If Ctrl-C strikes within an `exec`, as many imports have, CPython notes it as unhandled
        # and dies by the signal in place of exiting with 130. Another `exec` clears that note.
        exec("")
