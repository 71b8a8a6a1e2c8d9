#include "halo.h"

#include <algorithm>
#include <cstring>

#include "comm.h"

namespace LAMMPS_NS {
namespace {

template <class T>
void add_numbers(char* to, const double* from, int64_t bytes) {
  for (int64_t offset = 0; offset < bytes; offset += sizeof(T)) {
    T number;
    std::memcpy(&number, reinterpret_cast<const char*>(from) + offset, sizeof(T));
    *reinterpret_cast<T*>(to + offset) += number;
  }
}

}  // namespace

// LAMMPS sizes its buffers at set-up, so a wider row crosses in several slices. Rows travel as raw
// bytes: two float32 numbers fill one of LAMMPS's doubles.
template <class Send>
void MLIPHalo::for_each_slice(const torchmlip::Rows& rows, const Send& send) {
  is_double_ = rows.is_double;
  const int64_t number_bytes = is_double_ ? sizeof(double) : sizeof(float);
  const int64_t row_bytes = rows.width * number_bytes;
  stride_bytes_ = rows.stride * number_bytes;
  const int64_t capacity = pair_->comm_forward * int64_t{sizeof(double)};
  for (int64_t start = 0; start < row_bytes; start += capacity) {
    first_slice_ = static_cast<char*>(rows.data) + start;
    slice_bytes_ = std::min(capacity, row_bytes - start);
    slice_doubles_ = static_cast<int>((slice_bytes_ + sizeof(double) - 1) / sizeof(double));
    send();
  }
}

void MLIPHalo::fill_ghosts(const torchmlip::Rows& rows) {
  for_each_slice(rows, [&] { lmp_->comm->forward_comm(pair_, slice_doubles_); });
}

void MLIPHalo::sum_into_owners(const torchmlip::Rows& rows) {
  for_each_slice(rows, [&] { lmp_->comm->reverse_comm(pair_, slice_doubles_); });
}

void MLIPHalo::sum_over_ranks(double* values, int64_t count) {
  MPI_Allreduce(MPI_IN_PLACE, values, static_cast<int>(count), MPI_DOUBLE, MPI_SUM, lmp_->world);
}

char* MLIPHalo::slice_of(int atom) const {
  const int row = row_of_atom_[atom];
  return row < 0 ? nullptr : first_slice_ + row * stride_bytes_;
}

int MLIPHalo::pack(int count, const int* list, int first, double* buffer) const {
  for (int k = 0; k < count; ++k, buffer += slice_doubles_) {
    const char* slice = slice_of(list ? list[k] : first + k);
    if (slice) std::memcpy(buffer, slice, slice_bytes_);
  }
  return count * slice_doubles_;
}

void MLIPHalo::assign(int count, int first, const double* buffer) const {
  for (int k = 0; k < count; ++k, buffer += slice_doubles_) {
    if (char* slice = slice_of(first + k)) std::memcpy(slice, buffer, slice_bytes_);
  }
}

void MLIPHalo::add(int count, const int* list, const double* buffer) const {
  const auto add_slice = is_double_ ? add_numbers<double> : add_numbers<float>;
  for (int k = 0; k < count; ++k, buffer += slice_doubles_) {
    if (char* slice = slice_of(list[k])) add_slice(slice, buffer, slice_bytes_);
  }
}

}  // namespace LAMMPS_NS
