/* Preloaded into a process, counts its calls to MPICH or Open MPI. */
#define _GNU_SOURCE
#include <dlfcn.h>

double collectives, exchanges;

static void *original(const char *name) {
  void *library = dlopen("libmpi.so.12", RTLD_LAZY | RTLD_NOLOAD);
  return dlsym(library ? library : dlopen("libmpi.so.40", RTLD_LAZY | RTLD_NOLOAD), name);
}

/* Every argument is an integer or a pointer, and spare ones do no harm. */
#define PARAMETERS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j
#define WRAP(counter, weight, name)            \
  int MPI_##name(PARAMETERS) {                 \
    static int (*call)(PARAMETERS);            \
    if (!call) call = original("PMPI_" #name); \
    counter += weight;                         \
    return call(a, b, c, d, e, f, g, h, i, j); \
  }
#define COUNT(counter, name) WRAP(counter, 1, name) WRAP(counter, 1, name##_c)

COUNT(collectives, Allreduce)
COUNT(collectives, Iallreduce)
COUNT(collectives, Allgather)
COUNT(collectives, Allgatherv)
COUNT(collectives, Alltoall)
COUNT(collectives, Bcast)
COUNT(collectives, Gather)
COUNT(collectives, Gatherv)
COUNT(collectives, Reduce)
WRAP(collectives, 1, Barrier)
COUNT(exchanges, Neighbor_alltoallv)
COUNT(exchanges, Ineighbor_alltoallv)
WRAP(exchanges, 0.5, Startall) /* PETSc starts its receives, then its sends */
