// The torch-free part of opening a model file. docs/model-file.md describes the format.
#pragma once

#include <functional>

#include "engine/backend.h"

namespace torchmlip {

// The newest that this build reads. Python takes both from here.
inline constexpr int kFormatVersion = 2;
inline constexpr int kPlanVersion = 4;

// From the text of a plan and the bytes of its arrays. `origin` names them in errors.
std::unique_ptr<Model> model_from_plan(const std::string& plan, std::string arrays,
                                       const std::string& origin,
                                       Backend& backend = host_backend());

// Null for a model file that has no plan. Refuses any other file, and a damaged one.
std::unique_ptr<Model> open_plan(const std::string& path, Backend& backend = host_backend());

// `open` is one of those two. `device` is auto, cpu or cuda: see `choose_gpu`. With auto, a GPU
// that fails the model's first-use comparison is passed over too.
std::unique_ptr<Model> open_on(const std::string& device, int node_rank,
                               const std::function<std::unique_ptr<Model>(Backend&)>& open);

// `metadata` is the text of that record, or empty.
void require_readable_version(const std::string& metadata, const std::string& path);

[[noreturn]] void refuse_as_damaged(const std::string& path, const std::string& cause);

}  // namespace torchmlip
