#include "halo.h"

#include <algorithm>
#include <cstring>

#include "atom.h"
#include "comm.h"
#include "stopwatch.h"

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
  const Stopwatch watch(traffic.seconds);
  rows_ = (rows.is_packed ? packed_row_of_atom_ : row_of_atom_).data();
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
    ++traffic.exchanges;
  }
}

// LAMMPS keeps its send lists to itself, so an exchange of the flags notes who is on them.
void MLIPHalo::carry_only(std::vector<char> is_wanted) {
  const Stopwatch watch(traffic.seconds);
  is_carried_ = std::move(is_wanted);
  carried_of_list_.clear();
  is_choosing_ = true;
  lmp_->comm->reverse_comm(pair_);
  is_choosing_ = false;
}

std::vector<int64_t> MLIPHalo::border() {
  packed_row_of_atom_.assign(row_of_atom_.size(), -1);
  std::vector<int64_t> border;
  int next = 0;
  for (int i = 0; i < int(row_of_atom_.size()); ++i) {
    if (row_of_atom_[i] < 0 || !is_carried_[i]) continue;
    packed_row_of_atom_[i] = next++;
    if (i < lmp_->atom->nlocal) border.push_back(row_of_atom_[i]);
  }
  return border;
}

void MLIPHalo::fill_ghosts(const torchmlip::Rows& rows) {
  for_each_slice(rows, [&] { lmp_->comm->forward_comm(pair_); });
}

void MLIPHalo::sum_into_owners(const torchmlip::Rows& rows) {
  for_each_slice(rows, [&] { lmp_->comm->reverse_comm(pair_); });
}

void MLIPHalo::sum_over_ranks(double* values, int64_t count) {
  const Stopwatch watch(traffic.seconds);
  MPI_Allreduce(MPI_IN_PLACE, values, static_cast<int>(count), MPI_DOUBLE, MPI_SUM, lmp_->world);
}

char* MLIPHalo::slice_of(int atom) const {
  const int row = rows_[atom];
  return row < 0 ? nullptr : first_slice_ + row * stride_bytes_;
}

// A message may be shorter than LAMMPS expects, and both ends know which atoms it leaves out.
int MLIPHalo::pack(int count, const int* list, int first, double* buffer) {
  if (is_choosing_) {
    std::copy_n(is_carried_.begin() + first, count, buffer);
    traffic.bytes += double(count) * sizeof(double);
    return count;
  }
  double* next = buffer;
  const auto put = [&](int atom) {
    if (const char* slice = slice_of(atom)) {
      std::memcpy(next, slice, slice_bytes_);
    } else {
      std::fill_n(next, slice_doubles_, 0.0);  // a hybrid may skip an atom and keep its ghosts
    }
    next += slice_doubles_;
  };
  if (list && count > 0) {
    for (const int atom : carried_of_list_[list]) put(atom);
  }
  for (int atom = first; !list && atom < first + count; ++atom) {
    if (is_carried_[atom]) put(atom);
  }
  traffic.bytes += double(next - buffer) * sizeof(double);
  return static_cast<int>(next - buffer);
}

void MLIPHalo::assign(int count, int first, const double* buffer) const {
  for (int atom = first; atom < first + count; ++atom) {
    if (!is_carried_[atom]) continue;
    if (char* slice = slice_of(atom)) std::memcpy(slice, buffer, slice_bytes_);
    buffer += slice_doubles_;
  }
}

void MLIPHalo::add(int count, const int* list, const double* buffer) {
  if (count == 0) return;
  std::vector<int>& carried = carried_of_list_[list];
  if (is_choosing_) {
    for (int k = 0; k < count; ++k) {
      if (buffer[k] != 0) is_carried_[carried.emplace_back(list[k])] = true;
    }
    return;
  }
  const auto add_slice = is_double_ ? add_numbers<double> : add_numbers<float>;
  for (const int atom : carried) {
    if (char* slice = slice_of(atom)) add_slice(slice, buffer, slice_bytes_);
    buffer += slice_doubles_;
  }
}

}  // namespace LAMMPS_NS
