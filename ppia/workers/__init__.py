"""Worker processes for the suites' arithmetic.

Threads will not do: libsodium's calls are so short that two threads gain about 15%. A process can also be killed when
its client leaves, and takes its secrets with it. The standard library's pools cannot cancel one running job.
"""
