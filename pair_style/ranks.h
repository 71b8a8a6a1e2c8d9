// What the ranks of one LAMMPS partition settle among themselves.
#pragma once

#include <cstdint>
#include <string>

#include "lammps.h"

namespace LAMMPS_NS {

// The text of the rank with the lowest score, on all ranks.
std::string text_of_lowest(MPI_Comm world, double score, std::string text);

bool is_same_on_all_ranks(MPI_Comm world, uint64_t value);

// This process's place among those of its node, counting other partitions where it can.
int rank_on_node(MPI_Comm world);

// For a failure that other ranks cannot learn of, because they may be waiting in an exchange.
[[noreturn]] void stop_all_ranks(LAMMPS* lmp, const std::string& message);

}  // namespace LAMMPS_NS
