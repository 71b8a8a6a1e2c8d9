#include "ranks.h"

#include <chrono>
#include <cstdlib>
#include <thread>

#include "comm.h"
#include "error.h"
#include "universe.h"

namespace LAMMPS_NS {
namespace {

// Slurm's comes last: an mpirun inside a job inherits it.
int rank_by_launcher() {
  for (const char* name : {"OMPI_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_RANK",
                           "MPI_LOCALRANKID", "PALS_LOCAL_RANKID", "SLURM_LOCALID"}) {
    if (const char* value = std::getenv(name)) return std::atoi(value);
  }
  return -1;
}

}  // namespace

std::string text_of_lowest(MPI_Comm world, double score, std::string text) {
  struct {
    double score;
    int rank;
  } lowest{score, 0};
  MPI_Comm_rank(world, &lowest.rank);
  MPI_Allreduce(MPI_IN_PLACE, &lowest, 1, MPI_DOUBLE_INT, MPI_MINLOC, world);
  int length = static_cast<int>(text.size());
  MPI_Bcast(&length, 1, MPI_INT, lowest.rank, world);
  text.resize(length);
  MPI_Bcast(text.data(), length, MPI_CHAR, lowest.rank, world);
  return text;
}

bool is_same_on_all_ranks(MPI_Comm world, uint64_t value) {
  uint64_t bits[2] = {value, ~value};
  MPI_Allreduce(MPI_IN_PLACE, bits, 2, MPI_UINT64_T, MPI_BOR, world);
  return (bits[0] & bits[1]) == 0;
}

// Partitions may run different inputs, so they cannot be asked; only the launcher knows them all.
int rank_on_node(MPI_Comm world) {
  MPI_Comm node;
  MPI_Comm_split_type(world, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &node);
  int in_partition = 0, count = 0;
  MPI_Comm_rank(node, &in_partition);
  MPI_Comm_size(node, &count);
  const int launched = rank_by_launcher();
  const bool is_inherited = count > 1 && is_same_on_all_ranks(node, launched);
  MPI_Comm_free(&node);
  return launched < 0 || is_inherited ? in_partition : launched;
}

// LAMMPS's own error for one rank is an exception. If Python catches it, the other ranks hang.
void stop_all_ranks(LAMMPS* lmp, const std::string& message) {
  if (lmp->comm->nprocs == 1) lmp->error->all(FLERR, message);
  const std::string line = fmt::format("ERROR on proc {}: {}\n", lmp->comm->me, message);
  for (FILE* file : {lmp->logfile, stderr}) {
    if (file) std::fputs(line.c_str(), file);
  }
  std::fflush(nullptr);
  std::this_thread::sleep_for(std::chrono::milliseconds(200));  // a launcher drops unread output
  MPI_Abort(lmp->universe->uworld, 1);
  std::abort();
}

}  // namespace LAMMPS_NS
