// What the pair style uses of MPI, for a LAMMPS that was built without it. There is one rank, and
// all our reductions are in place, so they have nothing to do.
#pragma once

#include <cstddef>

using MPI_Comm = int;  // as in LAMMPS's own stubs, since its classes hold one
enum MPI_Datatype { MPI_CHAR, MPI_INT, MPI_UINT64_T, MPI_DOUBLE, MPI_DOUBLE_INT };
enum MPI_Op { MPI_SUM, MPI_MIN, MPI_MAX, MPI_MINLOC, MPI_BOR };
constexpr std::nullptr_t MPI_IN_PLACE = nullptr;
constexpr int MPI_COMM_TYPE_SHARED = 0, MPI_INFO_NULL = 0;

#define MLIP_WITHOUT_MPI

static inline void MPI_Allreduce(std::nullptr_t, void*, int, MPI_Datatype, MPI_Op, MPI_Comm) {}
static inline void MPI_Bcast(void*, int, MPI_Datatype, int, MPI_Comm) {}
static inline void MPI_Comm_rank(MPI_Comm, int* rank) { *rank = 0; }
static inline void MPI_Comm_size(MPI_Comm, int* size) { *size = 1; }
static inline void MPI_Comm_split_type(MPI_Comm all, int, int, int, MPI_Comm* part) { *part = all; }
static inline void MPI_Comm_free(MPI_Comm*) {}
static inline void MPI_Abort(MPI_Comm, int) {}  // its caller then aborts
