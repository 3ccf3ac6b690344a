from ppia.workers.child import serve

serve()
