/* Counts a rank's calls to MPI through the profiling interface, whichever library makes them. Load it before MPI. */
#include <mpi.h>

enum { REDUCTIONS, ALL_TO_ALLS, MESSAGES, BYTES, KINDS, SLOTS = 1 << 20 };
double counts[KINDS];
static double persistent[SLOTS]; /* by request: the bytes that each start sends, or -1 if it receives */

static double bytes(int count, MPI_Datatype type) {
    int size;
    PMPI_Type_size(type, &size);
    return (double)count * size;
}
static double *slot(MPI_Request request) { return persistent + (unsigned)PMPI_Request_c2f(request) % SLOTS; }
static void sent(double size) {
    if (size >= 0) counts[MESSAGES] += 1, counts[BYTES] += size;
}
static void joined(MPI_Comm comm, int kind) {
    int size;
    PMPI_Comm_size(comm, &size);
    counts[kind] += size > 1;
}

#define BUFFER const void *a, int n, MPI_Datatype t
#define TARGET void *b, int m, MPI_Datatype u
#define TARGETS void *b, const int *m, const int *d, MPI_Datatype u
#define SEND BUFFER, int to, int tag, MPI_Comm c
#define COUNT(name, parameters, arguments, tally) \
    int MPI_##name parameters {                   \
        int code = PMPI_##name arguments;         \
        tally;                                    \
        return code;                              \
    }
#define REDUCTION(name, parameters, arguments) COUNT(name, parameters, arguments, joined(c, REDUCTIONS))

COUNT(Send, (SEND), (a, n, t, to, tag, c), sent(bytes(n, t)))
COUNT(Isend, (SEND, MPI_Request *r), (a, n, t, to, tag, c, r), sent(bytes(n, t)))
COUNT(Issend, (SEND, MPI_Request *r), (a, n, t, to, tag, c, r), sent(bytes(n, t)))
COUNT(Send_init, (SEND, MPI_Request *r), (a, n, t, to, tag, c, r), *slot(*r) = bytes(n, t))
COUNT(Recv_init, (TARGET, int from, int tag, MPI_Comm c, MPI_Request *r), (b, m, u, from, tag, c, r), *slot(*r) = -1)
COUNT(Start, (MPI_Request *r), (r), sent(*slot(*r)))
COUNT(Startall, (int n, MPI_Request *r), (n, r), while (n--) sent(*slot(r[n])))

/* All that goes along a tree of the ranks counts as a reduction. */
REDUCTION(Allreduce, (const void *a, TARGET, MPI_Op o, MPI_Comm c), (a, b, m, u, o, c))
REDUCTION(Reduce, (const void *a, TARGET, MPI_Op o, int root, MPI_Comm c), (a, b, m, u, o, root, c))
REDUCTION(Scan, (const void *a, TARGET, MPI_Op o, MPI_Comm c), (a, b, m, u, o, c))
REDUCTION(Exscan, (const void *a, TARGET, MPI_Op o, MPI_Comm c), (a, b, m, u, o, c))
REDUCTION(Bcast, (TARGET, int root, MPI_Comm c), (b, m, u, root, c))
REDUCTION(Barrier, (MPI_Comm c), (c))
REDUCTION(Ibarrier, (MPI_Comm c, MPI_Request *r), (c, r))
REDUCTION(Allgather, (BUFFER, TARGET, MPI_Comm c), (a, n, t, b, m, u, c))
REDUCTION(Allgatherv, (BUFFER, TARGETS, MPI_Comm c), (a, n, t, b, m, d, u, c))
REDUCTION(Gather, (BUFFER, TARGET, int root, MPI_Comm c), (a, n, t, b, m, u, root, c))
REDUCTION(Gatherv, (BUFFER, TARGETS, int root, MPI_Comm c), (a, n, t, b, m, d, u, root, c))

static void exchanged(MPI_Comm comm, const int *lengths, MPI_Datatype type) {
    int size, own;
    PMPI_Comm_size(comm, &size), PMPI_Comm_rank(comm, &own), joined(comm, ALL_TO_ALLS);
    for (int rank = 0; rank < size; rank++) counts[BYTES] += rank == own ? 0 : bytes(lengths[rank], type);
}
COUNT(Alltoall, (BUFFER, TARGET, MPI_Comm c), (a, n, t, b, m, u, c), joined(c, ALL_TO_ALLS))
COUNT(Alltoallv, (const void *a, const int *n, const int *e, MPI_Datatype t, TARGETS, MPI_Comm c),
      (a, n, e, t, b, m, d, u, c), exchanged(c, n, t))
