import os

# Before numpy and aiohttp are imported, here and in every program that a test starts: no idle BLAS
# threads, and no public authorities, which no test needs and which take 0.2 s to load.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "SSL_CERT_FILE": os.devnull}
